"""From rows to answers: a traced function, or plain Python with its pool of workers."""
