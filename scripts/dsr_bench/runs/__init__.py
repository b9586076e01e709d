"""The runs behind the commands: from their arguments to jobs, and from the jobs' results to records."""
