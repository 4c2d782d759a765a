"""The L1 penalty, as a smooth problem with bounds."""
