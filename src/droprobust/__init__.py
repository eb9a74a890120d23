"""Could dropping a few cells, or one donor, change a differential expression result?"""
