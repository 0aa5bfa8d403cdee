"""Programs that ``test_distributed.py`` runs on several ranks."""
