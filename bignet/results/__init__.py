"""Result tables, the summary, and figures between stations and between results."""
