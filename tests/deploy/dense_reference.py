"""AMP-GNN with dense float64 matrices, written from the paper's equations with the errata
applied."""

import numpy as np


def channel_matrix(gains, delays, dopplers, n, m, idi_taps=None):
    """The delay-Doppler matrix by the paper's sum over paths and taps, and where q = 0 lands."""
    matrix = np.zeros((n * m, n * m), complex)
    main = np.zeros(matrix.shape, bool)
    for gain, delay, doppler in zip(gains, delays, dopplers, strict=True):
        if gain == 0:
            continue
        whole = round(doppler)
        for q in range(-n // 2 + 1, n // 2 + 1):
            if idi_taps is not None and abs(q) > idi_taps:
                continue
            beta = np.exp(2j * np.pi * (q + doppler - whole) * np.arange(n) / n).sum()
            for k, lag in np.ndindex(n, m):
                source = (k - whole + q) % n
                alpha = beta * (np.exp(-2j * np.pi * source / n) if lag < delay else 1)
                entry = k * m + lag, source * m + (lag - delay) % m
                matrix[entry] += (
                    gain * np.exp(2j * np.pi * (lag - delay) * doppler / (m * n)) * alpha / n
                )
                main[entry] |= q == 0
    return matrix, main


def as_real(matrix):
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def amp_gnn_means(model, y, gains, delays, dopplers, noise_var, mask):
    """The posterior means [N, M] after the last iteration."""
    spec, (n, m) = model.spec, y.shape
    weights = {name: value.double().numpy() for name, value in model.gnn.state_dict().items()}

    def layer(name, x):
        return x @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]

    def mlp(name, x):
        for index in range(len(spec.mlp_sizes) + 1):
            x = layer(f"{name}.{index}", np.maximum(x, 0) if index else x)
        return x

    def features(*columns):
        return np.clip(np.column_stack(columns), -16, 16)

    energy = (abs(channel_matrix(gains, delays, dopplers, n, m)[0]) ** 2).sum() / (n * m)
    matrix, main = channel_matrix(gains / energy**0.5, delays, dopplers, n, m, spec.idi_taps)
    if spec.idi == "exact":
        main = np.tile(main.reshape(n, m, n, m).any((0, 2)), (n, n))
    h, h_main = as_real(matrix), as_real(matrix * main)
    h_idi = h - h_main
    linked = main.T.astype(int) @ main > 0
    if spec.idi != "exact":
        np.fill_diagonal(linked, False)
    adjacency = np.tile(linked, (2, 2)).astype(float)
    degree = np.maximum(adjacency.sum(1, keepdims=True), 1)
    y = np.concatenate([y.real.ravel(), y.imag.ravel()]) / energy**0.5
    noise, data, levels = noise_var / energy / 2, np.tile(mask.ravel(), 2), model.qam.levels

    mean, variance, z = 0 * y, data / 2, y
    last_z_var, state = h**2 @ variance, np.zeros((len(y), spec.hidden_size))
    for _ in range(spec.iterations):
        z_var = h**2 @ variance
        z = h @ mean - z_var * (y - z) / (last_z_var + noise)
        last_z_var = z_var
        r_var = 1 / (h.T**2 @ (1 / (z_var + noise)))
        r = mean + r_var * (h.T @ ((y - z) / (z_var + noise)))

        learned = spec.idi == "learned"
        spread = np.sqrt(learned * (h_idi**2 @ variance) + noise)
        y_tilde, h_tilde = (y - learned * (h_idi @ mean)) / spread, h_main / spread[:, None]
        gram = h_tilde.T @ h_tilde
        own = gram.diagonal()
        u = layer("embed", features(h_tilde.T @ y_tilde / own, -np.log(own) / 4))
        edges = features((gram.sum(1) - own) / own)
        attributes = features(r, (r - mean) / r_var**0.5, np.log(r_var) / 4)
        for _ in range(spec.rounds):
            message = mlp("encode", np.hstack([u, adjacency @ u / degree, edges]))
            inputs = np.hstack([message, attributes])
            gates = 1 / (1 + np.exp(-layer("gru.gates", np.hstack([inputs, state]))))
            reset, keep = np.split(gates, 2, axis=1)
            candidate = np.tanh(layer("gru.candidate", np.hstack([inputs, reset * state])))
            state = keep * state + (1 - keep) * candidate
            u = layer("project", state)

        out = mlp("readout", u)
        centre, width = r + out[:, 0] * r_var**0.5, r_var * np.exp(out[:, 1])
        logits = out[:, 2:] - (centre[:, None] - levels) ** 2 / (2 * width[:, None])
        p = np.exp(logits - logits.max(1, keepdims=True))
        p /= p.sum(1, keepdims=True)
        mean = data * (p @ levels)
        variance = data * (p * (levels - mean[:, None]) ** 2).sum(1)
    return (mean[: n * m] + 1j * mean[n * m :]).reshape(n, m)
