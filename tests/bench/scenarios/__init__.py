"""Each scenario lists its PARTS: functions that get a fresh cluster, the plan and the results."""
