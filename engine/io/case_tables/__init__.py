"""Tables of cases: their periods, their totals, their versions and their slips."""
