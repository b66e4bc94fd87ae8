"""R0, growth rates and endemic states as algebra that is right for all values.

The analysis makes choices at a model's own values: what vanishes, and which state is stable. A
proof cannot rest on those. Here each such choice is made on the symbols, or is handed to the prover
as something to show. Whatever has no formula raises `OutOfReach`, and is left to the search.

Eigenvalues have no useful formulas, so statements about them are put as signs of determinants:

- Stability is the Routh-Hurwitz criterion, as in
  https://encyclopediaofmath.org/wiki/Routh-Hurwitz_criterion.
- A matrix M with no positive entry off its diagonal is a nonsingular M-matrix if its leading
  principal minors are positive. Then so are all its principal minors and the real parts of its
  eigenvalues (Plemmons's equivalences, as cited in https://owiki.org/wiki/M-matrix). That
  fits V of the next-generation matrix, and r - A for the matrix A of a rare infection.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import combinations, permutations

import sympy as sp
from sympy.utilities.iterables import strongly_connected_components

from epinoise.analysis.disease_free import exact_limit, prescribed
from epinoise.analysis.kinks import KINKS
from epinoise.analysis.linearisation import derivatives, linearised_as_written, relevant, uninfected
from epinoise.analysis.reproduction import (
    MAX_FORMULA_SIZE,
    births_and_losses,
    infections_alone,
    new_infections,
    spectral_radius,
)
from epinoise.claims.solver import OutOfReach
from epinoise.flows.roles import totals
from epinoise.flows.structure import structure
from epinoise.language.conditions import Comparison, Junction, Statement
from epinoise.model.model import Model
from epinoise.symbolic.system import System, reach
from epinoise.symbolic.terms import at_zero, is_undefined, is_zero
from epinoise.symbolic.walks import substitution

# Budgets. The solver's work grows steeply with the number of unknowns and their degree.
_MAX_STATES = 8  # of an equilibrium
_MAX_ROWS = 4  # of a matrix whose eigenvalues matter; `hurwitz` is written out up to this size

Point = Mapping[sp.Symbol, sp.Expr]  # an expression for each state


def each_is(values: Iterable[sp.Expr], relation: str, word: str = "and") -> Junction:
    """Compare each value with 0: each_is([a, b], ">") says that a > 0 and b > 0."""
    return Junction(word, tuple(Comparison(sp.S(x), relation, sp.S.Zero) for x in values))


def _jacobian(rows: Iterable[sp.Expr], states: Iterable[sp.Symbol]) -> sp.Matrix:
    rows, states = tuple(rows), tuple(states)
    return sp.Matrix(len(rows), len(states), derivatives(rows, states))


def _minors(matrix: sp.Matrix, size: int | None = None) -> list[sp.Expr]:
    """List the principal minors of one size, or by default of all sizes, the determinant last."""
    sizes = [size] if size else range(1, matrix.rows + 1)
    subsets = (x for each in sizes for x in combinations(range(matrix.rows), each))
    return [matrix.extract(each, each).det(method="berkowitz") for each in subsets]


def _off_diagonal(matrix: sp.Matrix) -> list[sp.Expr]:
    """List the entries off the diagonal that are not 0."""
    return [matrix[pair] for pair in permutations(range(matrix.rows), 2) if matrix[pair] != 0]


def hurwitz(matrix: sp.Matrix) -> tuple[Junction, int]:
    """State that all eigenvalues have a negative real part, but for the zeros of conserved totals.

    The number of those zeros is returned too. With the characteristic polynomial
    λⁿ + a₁λⁿ⁻¹ + ... + aₙ, all a must be positive. For n = 3 also a₁a₂ > a₃, and for n = 4 also
    (a₁a₂ - a₃)a₃ > a₁²a₄.
    """
    if (degree := matrix.rows) > _MAX_ROWS:
        raise OutOfReach
    a1, a2, a3, a4 = a = [sp.Add(*_minors(-matrix, size)) for size in (1, 2, 3, 4)]
    while degree and is_zero(sp.numer(sp.together(a[degree - 1]))):
        degree -= 1
    last = {3: [a1 * a2 - a3], 4: [(a1 * a2 - a3) * a3 - a1**2 * a4]}
    return each_is(a[:degree] + last.get(degree, []), ">"), matrix.rows - degree


class Formulas:
    """The formulas of one model, with the conditions under which they are right.

    `fixed` has the parameters that a hypothesis gives, such as a noise of 0. Asking for a formula
    adds to two lists, which are therefore read last.

    Attributes
    ----------
    needs : list of Statement
        What the prover must show, such as that the disease-free state is stable.
    facts : list of Statement
        What it may assume. They define the unknowns in the formulas, such as an eigenvalue.
    """

    def __init__(self, model: Model, fixed: Mapping[sp.Symbol, sp.Expr]) -> None:
        parameters = {name: x for name, x in fixed.items() if name not in model.system.variables}
        self.model, self._fixed = model, substitution(parameters)
        self.needs: list[Statement] = []
        self.facts: list[Statement] = []

    def need(self, values: Iterable[sp.Expr], relation: str) -> None:
        """Add to the `needs` that each value has this relation to 0."""
        self.needs.append(each_is(values, relation))

    @cached_property
    def _system(self) -> System:
        """The equations with the fixed parameters, if they are of a kind that has formulas."""
        system = self.model.system.mapped(self._fixed)
        is_plain = not (system.delays or system.depends_on_time or system.regimes)
        if not is_plain or not 0 < len(system.infected) <= MAX_FORMULA_SIZE:
            raise OutOfReach
        return system

    def _linear(self, system: System) -> System:
        """Linearise in the infected, for all values at once.

        A power I^h must then not matter to first order, whatever the positive h. That is so in
        I/(1 + I^h), and not in βSI^h.
        """
        infected = system.infected
        if any(kink.has(*infected) for kink in system.parts(*KINKS)):
            raise OutOfReach
        powers = [x for x in system.parts(sp.Pow) if not x.exp.is_number and x.base.has(*infected)]
        markers = {x: sp.Dummy(real=True) for x in powers if at_zero(x.base, infected) == 0}
        self.need((power.exp for power in markers), ">")
        marked, names = system.mapped(lambda each: each.xreplace(markers)), (*markers.values(),)
        for state in infected:
            effects = derivatives(marked.equations[state], names)
            if any(at_zero(each, infected + names) != 0 for each in effects):
                raise OutOfReach
        return linearised_as_written(marked.mapped(lambda each: at_zero(each, names)))

    @cached_property
    def _rare(self) -> System:
        """The linearised infected, with the uninfected that affect them."""
        return relevant(self._linear(self._system))

    @cached_property
    def _free(self) -> tuple[Point, int]:
        """The disease-free state, and the number of totals that it keeps from the initial one."""
        model, system, given = self.model, uninfected(self._rare), prescribed(self.model)
        states = tuple(x for x in system.states if x not in given)
        if not states:
            return given, 0
        drift = tuple(system.equations[x][0].xreplace(given) for x in states)
        if not (limits := exact_limit(drift, states)):
            raise OutOfReach
        is_stable, n_totals = hurwitz(_jacobian(drift, states))
        # As in `uninfected_start`, the totals include the infected, if each has only one source.
        starts = {x: x for x in states}
        for infected in model.system.infected if n_totals else ():
            sources = {x for x, _ in structure(model.system, model.values).origins(infected)}
            if len(sources) > 1:
                raise OutOfReach
            for source in sources.intersection(states):
                starts[source] += infected
        found = {x: limit.xreplace(starts) for x, limit in limits.items()}
        self.needs.append(is_stable)
        self.need((found[x] for x in found if x not in system.signed), ">=")
        return found | given, n_totals

    def _at_rest(self, expression: sp.Basic) -> sp.Basic:
        """Put the disease-free state into an expression or a matrix."""
        found = expression.xreplace(self._free[0])
        if is_undefined(sp.S(found)):
            raise OutOfReach
        return found

    @cached_property
    def _noisy(self) -> set[sp.Symbol]:
        """The uninfected that noise keeps from resting.

        Their time averages are their values at rest if they feed each other linearly, and each
        has noise that is linear in itself. Anything else is out of reach.
        """
        system = uninfected(self._rare)
        noises = [(x, g) for x in system.states for g in system.equations[x][1:] if g]
        if not noises:
            return set()
        is_linear = not any(
            system.states_in(g.diff(x)) or system.states_in(g) - {x} for x, g in noises
        )
        if not is_linear or self._free[1] or self.model.disease_free:
            raise OutOfReach
        self.need(_off_diagonal(_jacobian(system.drift, system.states)), ">=")
        shaken = [x for x, g in noises if self._at_rest(g) != 0]
        return reach(shaken, lambda x: [y for y in system.states if x in system.inputs[y]])

    @cached_property
    def _growth(self) -> sp.Matrix:
        """The matrix A of a rare infection without noise, x' = Ax."""
        infected = self._rare.infected
        matrix = self._at_rest(_jacobian((self._rare.equations[x][0] for x in infected), infected))
        self.need(_off_diagonal(matrix), ">=")
        return matrix

    @cached_property
    def r0(self) -> sp.Expr:
        """The basic reproduction number. It needs F ≥ 0, and V to be a nonsingular M-matrix."""
        whole = self._rare
        infections = infections_alone(self.model.system, new_infections(self.model))
        rows = births_and_losses(self._linear(infections.mapped(self._fixed)), whole)
        F, V = (self._at_rest(_jacobian(each, whole.infected)) for each in rows)
        if (formula := spectral_radius(*rows, whole.infected)) is None:
            raise OutOfReach
        self.need(F, ">=")
        self.need(_off_diagonal(V), "<=")
        self.need((V[:n, :n].det(method="berkowitz") for n in range(1, V.rows + 1)), ">")
        return self._at_rest(formula)

    @cached_property
    def invasion_rate(self) -> sp.Expr:
        """The invasion rate: the largest among the groups of infected that feed each other."""
        system = self._rare
        infected = system.infected
        links = [(x, y) for x in infected for y in infected if y in system.inputs[x]]
        blocks = strongly_connected_components((list(infected), links))
        return sp.Max(*map(self._rate_of, blocks))

    def _rate_of(self, block: list[sp.Symbol]) -> sp.Expr:
        """Give the growth rate of one group, as a formula or as an unknown that `facts` bound."""
        system, noisy = self._rare, self._noisy
        quiet = {x: value for x, value in self._free[0].items() if x not in noisy}
        columns = zip(*(system.equations[x] for x in block), strict=True)
        growth, *noises = (_jacobian(rows, block).xreplace(quiet) for rows in columns)
        shares = [noise[0] for noise in noises]
        if len(block) == 1:
            rate = system.log_drift(growth[0], shares)
            if any(sp.cancel(rate.diff(x)).has(*noisy) for x in noisy):
                raise OutOfReach  # its mean is not its value at the mean
            return self._at_rest(rate) if noisy else rate
        is_shaken = any(each.free_symbols & noisy for each in (growth, *noises))
        if len(block) > _MAX_ROWS or is_shaken or any(map(_off_diagonal, noises)):
            raise OutOfReach
        # The top eigenvalue of A (Perron's root) is the r that makes r - A a singular M-matrix.
        root, rate = sp.Dummy(real=True), sp.Dummy(real=True)
        *minors, determinant = _minors(root * sp.eye(len(block)) - growth)
        self.need(_off_diagonal(growth), ">=")
        self.facts += [each_is(minors, ">="), each_is([determinant], "==")]
        if all(len(set(noise.diagonal())) == 1 for noise in noises):  # the same noise on all
            return system.log_drift(root, shares)
        # By Jensen's inequality, a typical path grows no faster than the mean.
        self.facts.append(Comparison(rate, "<=", root))
        return rate

    def feeds_all(self) -> Statement:
        """State that no link between the infected is cut, so each grows as those that feed it."""
        return each_is(_off_diagonal(self._growth), ">")

    def grows_without_noise(self) -> Statement:
        """State that A has a positive eigenvalue, which is that -A has a negative minor."""
        return each_is(_minors(-self._growth), "<", "or")

    def at_rest(self, point: Point) -> list[sp.Expr]:
        """List what is 0 if the `point` is an equilibrium with the totals of the initial state."""
        system = self._system
        if len(system.states) > _MAX_STATES:
            raise OutOfReach
        kept = [x for x in totals(system) if is_zero(sp.Add(*(system.equations[y][0] for y in x)))]
        changes = [sp.Add(*(point[x] - x for x in group)) for group in kept]
        return [drift.xreplace(point) for drift in system.without_counters.drift] + changes

    def any_state(self, strictly: bool = False) -> dict[sp.Symbol, sp.Expr]:
        """Give a fresh symbol for each state and each delayed one, with its sign.

        They are non-negative, or positive if `strictly`. A lone infected compartment is always
        positive, since its other states are disease-free.
        """
        system, found = self.model.system, {}
        for x in system.variables:
            is_positive = strictly or system.infected == (x,)
            sign = "positive" if is_positive else "nonnegative"
            sign = "real" if system.undelayed(x) in system.signed else sign
            found[x] = sp.Dummy(x.name, **{sign: True})
        return found

    def has_no_endemic_state(self, without_noise_there: bool = False) -> Statement:
        """State that every equilibrium is disease-free, or every one at which the noise is 0."""
        point = self.any_state()
        prevalence = sp.Add(*(point[x] for x in self._system.infected))
        motion = self.at_rest(point)
        if without_noise_there:
            motion += [g.xreplace(point) for row in self._system.diffusion for g in row if g]
        return Junction("or", (each_is(motion, "!=", "or"), each_is([prevalence], "==")))

    def grows_best_when_rare(self) -> Statement:
        """State that the drift of the infected is never above its linearisation.

        Otherwise noise may sustain a large infection, though no equilibrium does.
        """
        system, point = self._system, self.any_state(strictly=True)
        linear = self._linear(system)
        losses = (linear.equations[x][0] - system.equations[x][0] for x in system.infected)
        return each_is((loss.xreplace(point) for loss in losses), ">=")

    def is_stable_at(self, point: Point) -> Statement:
        """State that the `point` is a stable equilibrium, given that it is one."""
        system = self._system.without_counters
        return hurwitz(_jacobian(system.drift, system.states).xreplace(point))[0]
