"""Text, HTML and plots. This layer is handed frames, and knows no statistics."""
