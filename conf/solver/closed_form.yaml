# One linear solve with a cached factor. For the squared loss and sparse PCA only.
name: closed_form
