"""The rules of enrolment, runs, rounds and promotion."""
