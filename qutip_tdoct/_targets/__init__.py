"""The targets and the constraints, and J1 as a function of the values that a sweep measures.

A user's `Target` (`target`) is a weighted sum. On a time grid each summand becomes a `Term` with a
`TargetFunctional` (`functional`), of which there is a subclass for each kind of target: in
`target`, `waveform`, `follow_gate`, `function_of` and `sensitivity`. A `TargetSum` (`target_sum`)
adds up the terms of one problem, and the `Objective` (`objective`) those of an ensemble's members.
"""
