"""The inner objects that tests look at, made from a scenario."""

from epibatch.engine.io.inputs import Inputs
from epibatch.engine.population.sites import Sites
from epibatch.engine.population.strata import Strata
from epibatch.engine.problem.compartmental import Problem


def inputs_of(scenario):
    return Inputs(scenario.find, scenario.spec.files)


def sites_of(scenario):
    return Sites(scenario, inputs_of(scenario))


def strata_of(scenario):
    return Strata(scenario, inputs_of(scenario))


def problem_of(scenario):
    return Problem(scenario)
