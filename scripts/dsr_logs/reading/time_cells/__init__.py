"""Reading dates, times of day, durations and time zones."""
