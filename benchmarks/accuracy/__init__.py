"""The accuracy table of docs/accuracy.md. Every model is federated with default settings and scored afresh."""
