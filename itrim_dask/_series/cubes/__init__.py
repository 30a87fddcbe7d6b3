"""A fit for each pixel of a cube, along one of its dimensions."""
