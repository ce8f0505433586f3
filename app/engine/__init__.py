"""Sessions, turns, the journal and approvals. It knows neither Flask nor any wire format."""
