from jaxpso._core.problem import Evaluation, Problem, black_box
