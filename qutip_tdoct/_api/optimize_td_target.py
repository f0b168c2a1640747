"""The function that states a problem and solves it."""

from __future__ import annotations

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
from .continuation import start_of
from .job import Job
from .options import read_options
from .result import Result


@explained
def optimize_td_target(
    H: QobjEvoLike,
    psi0: StateLike,
    tlist: ArrayLike,
    target: TargetLike | None = None,
    controls: ControlsLike | None = None,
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
    """Find the pulse that takes a quantum system to a goal, or along a path.

    ``sesolve`` takes a pulse and returns the states. This function takes what the states should do,
    and returns the pulse. The system evolves, with hbar = 1, under::

        H(t) + sum_j eps_j(t) * controls[j]

    The real functions ``eps_j(t)`` are the *fields*. Starting from a guess, they are improved step
    by step, to maximise ``J = J1 + J2``::

        J1 = (1/T) integral(<O1(t)>**exponent dt) + <O2>(T)
        J2 = -sum_j alpha_j integral(eps_j(t)**2 dt)

    J1 is the reward for doing what you asked. O1 is `target`, which counts during the whole run of
    duration T, and O2 is `final_target`, which counts at its end. For a ket, ``<O>`` is the
    population of that ket, which is 1 at best. J2 is a penalty, which keeps the fields small.

    Each field has one value on each interval of `tlist`, and a time-dependent `H` is taken at each
    interval's midpoint. So `tlist` sets the accuracy, and a warning tells you if it is too coarse.
    Ctrl-C ends the search, and returns the result of the last complete iteration.

    Below, a *signal* is a number that may depend on time: a constant, a function of ``t``, a QuTiP
    coefficient or string, or an array with a value for each point or each interval of `tlist`.

    Parameters
    ----------
    H : Qobj, QobjEvo, list or function
        The Hamiltonian without the controls, in any form that ``sesolve`` takes. It may be
        non-Hermitian, or a Liouvillian.
    psi0 : Qobj or list of Qobj
        The initial state: a ket, a density matrix, or a traceless Hermitian operator such as a
        spin's magnetisation. For a gate, give the list of kets on which it acts, and `follow_gate`
        as the target.
    tlist : array_like
        The times, in increasing order.
    target : Qobj, QobjEvo, list, function or Target, optional
        What should be large during the whole run: the population of a ket, or the expectation value
        of a Hermitian operator. Either may depend on time, in the same forms as `H`. A list with
        one ket for each point of `tlist`, such as the ``states`` from ``sesolve``, is a path to
        follow. If only the end matters, leave it out and give `controls` by name.
    controls : Qobj, Control, Parameter, or a list of them
        What the optimiser may change; it must be given. Each Hermitian operator gets a field that
        multiplies it. Wrap it in a `Control` to limit that field. A string names an entry of `args`
        that is a field, such as a phase, and a `Parameter` names one that is constant in time.
    alpha : float, or one for each field
        The weight of the penalty J2. A larger one gives a weaker pulse and a lower J1, and 0 means
        no penalty. It is needed unless each field has its own, from its `Control`.
    guess : signal, or one for each field, optional
        The pulse from which the search starts, for the fields whose `Control` gives none. The
        default is a weak ramp.
    final_target : Qobj or Target, optional
        What should be large at the last time: the population of a ket, the expectation value of a
        Hermitian operator, or the fidelity of a gate from `follow_gate`.
    exponent : int, default 1
        The power of ``<O1(t)>`` in J1. A higher one favours following `target` closely for a while
        over following it loosely throughout. Above 1, `target` must have no negative eigenvalue.
    c_ops, e_ops, args : optional
        As in ``mesolve``. The `e_ops` are evaluated under the optimised pulse.
    constraints : Constraint or list of them, optional
        Quantities that must stay in a range, such as a leakage below 0.01. They need no weight.
        With neither `target` nor `final_target`, the result is the pulse with the smallest penalty
        that meets them. Without constraints, J never falls from one iteration to the next.
    continue_from : Result or path, optional
        An earlier result, or the file in which it was saved. The search starts from its pulse in
        place of the guess, and adds to its history. If the problem has changed, the last entry of
        that history is computed again. On another `tlist`, the pulse is stretched to the new times
        and the history starts anew; a basis with as many functions as before keeps its weights.
    options : dict, optional
        Most problems need none of these.

        method : {"auto", "monotonic", "lbfgs"}
            "auto", the default, follows the gradient of J by a quasi-Newton method, and tries other
            starting pulses if needed. "monotonic" is the iteration of Serban, Werschnik and Gross,
            Phys. Rev. A 71, 053810 (2005). "lbfgs" is SciPy's L-BFGS-B. It knows no constraints,
            and of limits that bind only constant bounds, so beside others "auto" runs in its place.
        eta, gamma : float
            For "monotonic": how far its backward and forward passes move the field, as a multiple
            of the full update. Each lies in [0, 2], and is 1 by default.
        max_iter : int
            The most iterations in this call, counted over all starts. With 0, the guess is only
            evaluated. By default each start may take 1000, or 5000 with constraints.
        max_time : float
            The seconds after which the call returns the best pulse so far.
        goal : float
            Stop, as converged, once J1 is at least this and all constraints are met.
        accuracy : float
            Subdivide the time steps and go on optimising, until the error that they cause in J1,
            ``result.step_error``, is below this. The result is then on the finer times. A field
            without a basis still has one value on each interval of `tlist`.
        starts : int
            The most starting pulses that "auto" tries, the guess being the first. The best result
            is returned. With 1 it finds only the maximum nearest to the guess. By default it tries
            others only if the first result looks poor.
        tol : float
            Stop when an iteration raises J by less. The default is 1e-9 of the size of J1.
        max_memory : float
            The bytes for storing the states at all times, which the gradient needs. What does not
            fit is computed again. The default is half of the free memory.
        checkpoint : path
            A file in which the result so far is saved during the run. `load` opens it.
        callback : function
            It is called after each iteration with one object, whose attributes are ``iteration``,
            ``J``, ``J1``, ``J2``, ``sweeps`` (the passes over `tlist` so far), ``seconds``,
            ``controls`` and ``args``. If it returns True, the run stops. If it raises, the
            exception's attribute ``result`` has the work so far.
        progress_bar : {"", "text", "enhanced", "tqdm"} or bool
            The style, as in QuTiP, in which to show J during the run. By default it is not shown.
        store_states, store_final_state : bool
            As in QuTiP, except that the final state is always kept.
        check_step : bool
            Whether to estimate, after the run, the errors that come from the time step, from
            truncating oscillators and from a grid's spacing. The default is True.
        num_cpus : int
            The most threads, which gates, ensembles and large grids use. With ``map``, the number
            of worker processes.
        map : {"serial", "parallel", "loky", "mpi"} or Executor
            Where `optimize_each` and `optimize_ensemble` run their problems: in this process, or in
            workers as with QuTiP's maps. This function does not take it.

    Returns
    -------
    Result
        Print it for a summary, or call its ``plot``. ``optimized_controls`` has the fields, of
        shape ``(fields, len(tlist) - 1)``, and ``J1`` what they achieve. ``states`` and ``expect``
        are as from ``sesolve``.

    Examples
    --------
    Flip a qubit:

    >>> result = tdoct.optimize_td_target(
    ...     qutip.sigmaz(), qutip.basis(2, 0), np.linspace(0, 10, 101),
    ...     controls=qutip.sigmax(), final_target=qutip.basis(2, 1), alpha=0.01,
    ... )
    >>> round(result.J1, 4), result.optimized_controls.shape
    (1.0, (1, 100))

    Empty the lower of two levels at a steady rate, and fill it again:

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
