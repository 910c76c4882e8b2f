"""Finding roots and optima, and differentiating them. Nothing here knows of patients."""
