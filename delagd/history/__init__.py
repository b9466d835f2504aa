"""Carries what is known from window to window, in SQLite: incidents, causes and baselines.

A run calls `windows.recall`, then `examining.examine` for each class, and then `windows.store_window` for all.

- Incidents: `evidence` bins the trails, `sequential` tests the bins, `courses` follows a service and `journal` keeps
  its recent windows. `chronicle` decides what is an incident, and `records` writes it up.
- Causes: `identity` matches them, `states` judges their trend, and `patterns` stores them.
- Baselines: `blocks` chooses among the past, `learning` adds to it, and `baselines` stores it.
"""
