"""Estimates, error bars and warnings. They read the state and the history, and change neither."""
