"""The page behind `udke serve`. Start at `server.py`, which must prepare Gradio before anything imports it."""
