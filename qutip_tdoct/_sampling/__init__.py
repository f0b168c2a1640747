"""From functions of time, in QuTiP's forms, to values on the time grid."""
