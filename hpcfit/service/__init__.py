"""The batch service: jobs, run directories, results, reports and clusters."""
