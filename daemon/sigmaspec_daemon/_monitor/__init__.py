"""The running monitor. ``loop`` takes a measurement along this path:

``endpoints``           a source receives it;
``intake``              it becomes a ``Record``, unless it is stored already;
``states``, ``clock``   it is given the state, product and batch in which it was measured;
``contents``            if it is a file's row, it is compared with stored ones, to find a copy;
``workers``             its model's thread gives it a result;
``health``, ``live``    it becomes its instrument's live value, if ``rule`` and ``order`` allow;
``alarms``              it is counted for or against each alarm of its instrument;
``products``            the same for its product, whose ``drift`` alarm finds a slow change;
``checks``              if it is a scan of a check sample, it is charted in place of all that;
``sequences``           its ``seq`` shows which measurements never came;
``rows``, ``store``     all that is committed at once, with ``batches`` and ``saved_state``;
``intake``              its source is told that it is stored. Then ``loop`` tells the sinks.

``retention``, ``disk``, ``bias`` and ``systemd`` do their work as time passes.
"""
