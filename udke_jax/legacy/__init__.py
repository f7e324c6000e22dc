"""What only earlier releases need: their recipes, models and workdirs keep working through it."""
