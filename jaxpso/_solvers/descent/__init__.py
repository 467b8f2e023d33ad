"""One descent from one starting point, as a state machine that waits for one request at a time.

    SQP, until it stalls -> [reset, or measure the noise, and resume SQP]
        -> onto the bounds -> repair -> [integer neighbours; SQP again after a better one]

`state` lists the phases. `trials`, `jacobians` and `planning` hold the transitions for a point's
values, for a Jacobian, and for the choice of the next point. `solver` offers them to a driver.
"""
