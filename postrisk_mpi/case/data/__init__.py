"""From the `[data]` table to observations with places, times and errors."""
