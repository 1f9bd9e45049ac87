"""What the search minimises, from the head's input on its text."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from lipray_awq.network import Network

# The share of the KL divergence from the unquantised model; the rest is cross-entropy.
_KL_SHARES = {"mixed": 0.5, "kl": 1.0}
_SAMPLED_WORDS = 3000  # within 0.005 nats of a whole vocabulary of 20,000, in the tests
_LEAST_MASS = 1e-12
_RESCALINGS = 20  # each hands the chance that was cut off at 1 to the other words


def loss_function(name: str, network: Network, tokens: Tensor) -> Callable[[Tensor], float]:
    """Call this while the network is still unquantised."""
    if name == "perplexity":
        return lambda features: float(network.cross_entropy(features, tokens).mean().exp())
    return _SampledLoss(network, tokens, _KL_SHARES[name])


class _SampledLoss:
    """Cross-entropy and KL divergence on a fixed sample of the vocabulary, since the head is much of a small model.

    The text's own words are all in the sample. Others are drawn by their mean probability under the unquantised
    model, and each is weighted by the inverse of its chance.
    """

    def __init__(self, network: Network, tokens: Tensor, kl_share: float) -> None:
        features = network.forward(tokens)
        targets = tokens[:, 1:].flatten().to(network.device)
        mass = torch.stack([logits.softmax(-1).sum(0) for logits in network.logits(features)]).sum(0).double()
        chance = _chances(mass.index_fill(0, targets, 0) + _LEAST_MASS).index_fill(0, targets, 1)
        # Systematic sampling: a word is in when the running total of chances passes a whole number.
        drawn = (chance.cumsum(0) + 0.5).floor().diff(prepend=chance.new_zeros(1)) > 0
        words = (drawn | (chance == 1)).nonzero()[:, 0]
        self._head = network.head[words]
        self._offsets = -chance[words].log().float()
        self._kl_share = kl_share
        self._rows = max(1, network.limits.logits // len(words))
        self._targets = torch.searchsorted(words, targets)[:, None].split(self._rows)
        self._wanted = [self._log_probabilities(piece).exp_() for piece in features.split(self._rows)]
        self._entropy = float(torch.cat([torch.special.entr(wanted).sum(1) for wanted in self._wanted]).mean())

    def __call__(self, features: Tensor) -> float:
        of_text = []
        expected = []
        for piece, targets, wanted in zip(features.split(self._rows), self._targets, self._wanted, strict=True):
            got = self._log_probabilities(piece)
            of_text.append(got.gather(1, targets))
            expected.append(got.mul_(wanted).sum(1))
        cross_entropy = -float(torch.cat(of_text).mean())
        divergence = -float(torch.cat(expected).mean()) - self._entropy
        return self._kl_share * divergence + (1 - self._kl_share) * cross_entropy

    def _log_probabilities(self, features: Tensor) -> Tensor:
        return nn.functional.linear(features, self._head).float().add_(self._offsets).log_softmax(-1)


def _chances(mass: Tensor) -> Tensor:
    """Chances in proportion to the mass, but at most 1, that add up to about the sample's size."""
    if len(mass) <= _SAMPLED_WORDS:
        return torch.ones_like(mass)
    chance = mass / mass.sum()
    for _ in range(_RESCALINGS):
        chance = (chance * _SAMPLED_WORDS / chance.sum()).clamp(max=1)
    return chance
