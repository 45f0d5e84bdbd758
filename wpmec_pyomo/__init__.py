from wpmec_pyomo.methods._solve import solve, solve_many
from wpmec_pyomo.problem._scenario import Scenario
