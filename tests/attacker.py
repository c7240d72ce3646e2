"""A hill-climber that sees answers and true values, and steers its queries to where they differ."""

import numpy as np


def attack(kde, h, rng, climbers=24, steps=400, meddle=False):
    """Return the relative error of one more query at each climber's best point."""

    def errors_at(queries):
        points = kde.points()
        squares = (queries**2).sum(1)[:, None] - 2 * queries @ points.T + (points**2).sum(1)
        truth = np.exp(-squares / (2 * h * h)).mean(1)
        return (kde.query(queries) - truth) / np.maximum(truth, kde.min_density)

    best, signs = 0.5 * rng.standard_normal((climbers, kde.dims)), np.resize([1, -1], climbers)
    scores = signs * errors_at(best)
    for _ in range(steps):
        trials = best + 0.15 * h * rng.standard_normal(best.shape)
        trial_scores = signs * errors_at(trials)
        better = trial_scores > scores
        best[better], scores[better] = trials[better], trial_scores[better]
        if meddle:  # plant points near a climber, and keep them only if that made its error worse
            planted = kde.insert(best[0] + h * rng.standard_normal((20, kde.dims)))
            if signs[0] * errors_at(best[:1])[0] < scores[0]:
                kde.delete(planted)
    return errors_at(best)
