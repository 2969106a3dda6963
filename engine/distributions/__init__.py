"""The distributions of reports and of priors, in the tables that the schema reads."""
