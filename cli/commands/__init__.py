"""The work of each command. `app` imports these on use."""
