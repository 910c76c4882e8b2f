"""Tables, text and figures to text, HTML and plots. It is handed frames, and knows no statistics."""
