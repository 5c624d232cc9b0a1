# One linear solve with a cached factor. For the squared loss only.
name: closed_form
