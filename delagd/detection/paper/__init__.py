"""DeLag as Traini and Cortellessa published it (IEEE TSE 2023, doi:10.1109/TSE.2023.3266041)."""
