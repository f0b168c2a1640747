"""From kets and operators that depend on time, in QuTiP's forms, to arrays on a time grid.

H, each of the c_ops, and the ket or operator of each target and e_op take the same way:

    argument --read_varying--> Varying --sample(times)--> Sampled

- `varying` reads the argument, or a path of kets. It sets apart the terms with optimised names.
- `sampled` has the result, which is fixed Qobj with a table of coefficients, and checks on it.
- `named_terms` evaluates the terms with names, for any values of those.
- `named_drive` turns such terms of H and the c_ops into further fields of the kernels.
- `observables` turns targets and e_ops into probes, which the kernels measure.
- `states` reads psi0.
"""
