"""Segmentations of our own making."""

import numpy as np
from scipy.spatial import KDTree


def epithelium(count=40, shape=(200, 260), seed=0, island=False):
    """Labels from 1: warped Voronoi cells round a jittered lattice, or an island of them."""
    rng, pitch = np.random.default_rng(seed), np.sqrt(np.prod(shape) / count)
    sites = (
        np.indices(np.rint(np.array(shape) / pitch).astype(int)).reshape(2, -1).T + 0.5
    ) * pitch
    sites[:, 1] += pitch / 4 * (-1) ** np.floor(sites[:, 0] / pitch)
    sites += rng.uniform(-0.28, 0.28, sites.shape) * pitch
    y, x = np.indices(shape).astype(np.float32)
    warped = np.stack(
        [y + 0.08 * pitch * np.sin(3 * x / pitch), x + 0.08 * pitch * np.sin(2.5 * y / pitch)], -1
    )
    labels = KDTree(sites).query(warped)[1].astype(np.int32) + 1
    if island:
        outside = np.hypot(*((sites / shape - 0.5) * 2).T) > 0.78
        labels = np.append(0, np.cumsum(~outside) * ~outside)[labels].astype(np.int32)
    return labels


def skeleton_of(labels):
    lines = np.zeros(labels.shape, bool)
    lines[1:] |= labels[1:] != labels[:-1]
    lines[:, 1:] |= labels[:, 1:] != labels[:, :-1]
    return lines


def touching(labels):
    """Pairs of labels that share a side of a pixel, the lesser first."""
    pairs = [np.column_stack([a[1:].ravel(), a[:-1].ravel()]) for a in (labels, labels.T)]
    pairs = np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)
    return {(a, b) for a, b in pairs.tolist() if 0 < a < b}
