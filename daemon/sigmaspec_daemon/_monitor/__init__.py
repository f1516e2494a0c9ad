"""The running monitor. ``loop`` takes a measurement along this path:

``endpoints``           a source receives it;
``intake``              it becomes a ``Record``, unless it is a duplicate;
``lanes``               its model's thread gives it a result;
``live``                it becomes its instrument's live result, unless it is older;
``sequences``           it is counted towards gaps, and by ``health`` towards ``alarms``;
``rows``, ``store``     all that is committed at once;
``intake``              its source is told, and then the sinks.
"""
