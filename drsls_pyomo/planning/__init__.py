"""Plan from a history: forecasts, scenarios, and the paper's LP at each step."""
