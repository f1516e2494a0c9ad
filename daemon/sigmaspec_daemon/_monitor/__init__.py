"""The running monitor. ``loop`` takes a measurement along this path:

``endpoints``           a source receives it;
``intake``              it becomes a ``Record``, unless it is a duplicate;
``workers``             its model's thread gives it a result;
``live``                it becomes its instrument's live value, unless ``order`` finds it older;
``alarms``              it is counted towards those of its instrument, and of its product;
``drift``               it is averaged, through ``drift_filters``, to find a slow change;
``sequences``           it is counted towards gaps;
``rows``, ``store``     all that is committed at once, with the state that ``health`` keeps;
``intake``              its source is told, and then the sinks.

``retention``, ``disk``, ``bias`` and ``systemd`` do their work as time passes.
"""
