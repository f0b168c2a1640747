"""The function that states a problem and solves it."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from .._checks.problem import checked
from .._controls.control import ControlsLike
from .._problem.discretise import discretise
from .._problem.statement import read
from .._targets.constraint import ConstraintsLike
from .._targets.target import TargetLike
from .._utils import Args, EOpsLike, OptionsLike, PathLike, QobjEvoLike, SignalLike, StateLike
from .._utils.extremes import explained
from .job import Job, start_of
from .options import read_options
from .result import Result


@explained
def optimize_td_target(
    H: QobjEvoLike,
    psi0: StateLike,
    tlist: ArrayLike,
    target: TargetLike | None,
    controls: ControlsLike,
    *,
    alpha: ArrayLike | None = None,
    guess: SignalLike | Sequence[SignalLike] | None = None,
    final_target: TargetLike | None = None,
    exponent: int = 1,
    c_ops: QobjEvoLike | Sequence[QobjEvoLike] | None = None,
    e_ops: EOpsLike | None = None,
    args: Args | None = None,
    constraints: ConstraintsLike | None = None,
    continue_from: Result | PathLike | None = None,
    options: OptionsLike | None = None,
) -> Result:
    """Find the fields that steer a quantum system along a path.

    Under ``H(t) + sum_j eps_j(t) controls[j]`` it maximises ``J = J1 + J2``::

        J1 = (1/T) integral(<O1(t)>**exponent) + <O2>(T)
        J2 = -sum_j alpha_j integral(eps_j(t)**2)

    Fields are constant on each interval of `tlist`, and a time-dependent `H`
    is held at each interval's midpoint. Without `constraints`, J never falls.
    Ctrl-C returns the last complete iteration.

    A *signal* is a number, a function of ``t``, a QuTiP coefficient or string,
    or an array over the points or the intervals of `tlist`.

    Parameters
    ----------
    H : Qobj, QobjEvo, list or function
        The part that is not optimised. It may be non-Hermitian, or a Liouvillian.
    psi0 : Qobj or list of Qobj
        A ket, a density matrix or a traceless Hermitian operator; with `follow_gate`, a list of
        kets.
    tlist : array_like
        Increasing times.
    target : Qobj, QobjEvo, list, function, Target or None
        ``O1(t)``: a Hermitian operator, or a ket for its projector.
    controls : Qobj, Control, Parameter, or a list of them
        Hermitian operators, each with a real field, or names in `args`.
    alpha : float, or one for each field
        The penalty of the fields that have none of their own.
    guess : signal, or one for each field, optional
        Where those fields start that have no guess of their own. The default is a weak ramp.
    final_target : Qobj or Target, optional
        ``O2``, taken at the last time.
    exponent : int
        Above 1 it needs a positive semidefinite target.
    c_ops, e_ops, args : optional
        As in ``mesolve``.
    constraints : Constraint or list of them, optional
        Ranges for further targets. With them, `target` and `final_target` may both
        be None: the run then finds the least penalty that meets them.
    continue_from : Result or path, optional
        An earlier run. Its field replaces the guess, and its history goes on. If the
        problem has changed, the last entry is valued anew. On another `tlist` the pulse is
        stretched, or its weights are kept if the basis has as many, and the history starts anew.
    options : dict, optional
        method : {"auto", "monotonic", "lbfgs"}
            Quasi-Newton ascent, the paper's scheme, or SciPy's L-BFGS-B.
        eta, gamma : float
            The mixing of ``"monotonic"``, in [0, 2]. Default 1.
        max_iter : int
            The most iterations in this call, of all starts; 0 evaluates the guess. By
            default each start has 1000, or 5000 with constraints.
        max_time : float
            Seconds for the whole call, after which it returns the best field so far.
        goal : float
            Stop, as converged, once J1 is at least this and all constraints are met.
        accuracy : float
            Cut the steps, and optimise on, until ``step_error`` is below this. The result is
            then on the finer times. Free samples stay held on the intervals of `tlist`.
        starts : int
            The most starts that ``"auto"`` tries, the guess being the first; 1 is a purely
            local search. By default it tries others only when there is reason to doubt.
        tol : float
            Stop when J gains less. The default is 1e-9 of the size of J1.
        max_memory : float
            Bytes for stored trajectories; past it they are recomputed. The
            default is half of the free memory.
        checkpoint : path
            Where the run is saved as it goes.
        callback : function
            Called after each iteration with an object that has ``iteration``,
            ``J``, ``J1``, ``J2``, ``sweeps``, ``seconds``, ``controls`` and
            ``args``. A true return stops the run. If it raises, the exception's attribute
            ``result`` has the work so far.
        progress_bar : {"", "text", "enhanced", "tqdm"} or bool
            Each shows J.
        store_states, store_final_state : bool
            As in QuTiP, except that the final state is always kept.
        check_step : bool
            Whether to estimate the errors of the time step and of oscillators' cut-off
            after the run. Default True.
        num_cpus : int
            The most threads, for gates, ensembles and large FFTs, or the number of workers.
        map : {"serial", "parallel", "loky", "mpi"} or Executor
            For `optimize_each` and `optimize_ensemble` only.

    Returns
    -------
    Result

    Examples
    --------
    >>> H0, mu = tdoct.models.two_level()
    >>> tlist = np.linspace(0, 400, 4001)
    >>> p0 = np.abs(1 - tlist / 200)
    >>> target = tdoct.occupations(H0, {0: p0, 1: 1 - p0}, tlist)
    >>> result = tdoct.optimize_td_target(
    ...     H0, qutip.basis(2, 0), tlist, target, -mu, alpha=0.05
    ... )
    >>> round(result.J1, 4)
    0.9997
    """
    settings = read_options(options)
    statement = read(
        H,
        psi0,
        tlist,
        target=target,
        controls=controls,
        alpha=alpha,
        guess=guess,
        final_target=final_target,
        exponent=exponent,
        c_ops=c_ops,
        e_ops=e_ops,
        args=args,
        constraints=constraints,
    )
    problem = checked(discretise(statement))
    return Job([problem], start_of(problem, continue_from), settings).solve()
