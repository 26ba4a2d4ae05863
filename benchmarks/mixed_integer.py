"""The problem as a mixed-integer program, for SCIP. It needs the `benchmark` extra."""

import numpy as np
from pyscipopt import Model, quicksum

import fdbf
from fdbf.problem.normalised import Problem
from fdbf.states import phasors


def scip(array: fdbf.PhasedArray, *request: float, time_limit_s: float = 60.0) -> fdbf.Design | None:
    """One binary for each element and code. SCIP's best design, or None if it finds none in time.

    Re(aᴴx) stands in for |aᴴx|, which makes the program convex. Over the K rotations of a design that costs at
    most a factor of cos(π/K).
    """
    checked = fdbf.Request.checked(array, request[0], request[1], request[2], int(request[3]))
    problem, roots = Problem.of(checked), phasors(checked.phase_count)
    model = Model()
    model.hideOutput()
    model.setParam("limits/time", time_limit_s)
    choices = [[model.addVar(vtype="B") for _ in roots] for _ in problem.a]
    for element in choices:
        model.addCons(quicksum(element) == 1)

    def linear(coefficients: np.ndarray) -> object:
        return quicksum(
            float(c) * choice
            for row, element in zip(coefficients, choices, strict=True)
            for c, choice in zip(row, element, strict=True)
        )

    for row in problem.G:
        terms, (real, imaginary) = np.outer(row, roots), (model.addVar(lb=-1, ub=1) for _ in range(2))
        model.addCons(real == linear(terms.real))
        model.addCons(imaginary == linear(terms.imag))
        # SCIP may overstep a constraint by 1e-6, and the verifier allows nothing.
        model.addCons(real * real + imaginary * imaginary <= 1 - 1e-5)
    model.setObjective(linear(np.outer(problem.a.conj(), roots).real), "maximize")
    model.optimize()
    if not model.getNSols():
        return None
    return fdbf.verify(checked, [np.argmax([model.getVal(c) for c in element]) for element in choices], source="scip")
