"""A tokenizer in llama.cpp's words, and the refusal of one with which llama.cpp would cut text differently."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import gguf
from gguf import Keys, TokenType
from tokenizers import Tokenizer
from transformers.utils import cached_file

_GPT2_WORDS = "ByteLevel"
_DIGITS = "Digits"
_LLAMA3_WORDS = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}"
    r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
)
_QWEN2_WORDS = _LLAMA3_WORDS.replace("{1,3}", "")
_TEKKEN_WORDS = (
    r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+"
    r"|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*"
    r"|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+"
)
# A file only names one of llama.cpp's own rules: by its splits, and whether a known word skips the merges.
_PRE_TOKENIZERS = {
    ((_GPT2_WORDS,), False): "gpt-2",
    ((_DIGITS, _GPT2_WORDS), False): "smollm",
    ((_LLAMA3_WORDS,), True): "llama-bpe",
    ((_LLAMA3_WORDS,), False): "smaug-bpe",
    ((_QWEN2_WORDS,), False): "qwen2",
    ((_TEKKEN_WORDS,), True): "tekken",
}
_SPACE = "▁"  # as SentencePiece writes it
_BYTE = re.compile(r"<0x[0-9A-F]{2}>")
# llama.cpp stops at a token under any of these keys. The last three are meant for filling in code.
_END_KEYS = (
    Keys.Tokenizer.EOS_ID,
    Keys.Tokenizer.EOT_ID,
    Keys.Tokenizer.EOM_ID,
    Keys.Tokenizer.FIM_PAD_ID,
    Keys.Tokenizer.FIM_REP_ID,
    Keys.Tokenizer.FIM_SEP_ID,
)
_REMEDY = "so llama.cpp would cut text into other tokens. Leave out --format."


class Vocabulary:
    """Byte-level BPE, or SentencePiece's BPE with a token for each byte."""

    def __init__(self, tokenizer: Any, config: Any, generation: dict[str, Any]) -> None:
        self._tokenizer = tokenizer
        self._config = config
        rules = _published_rules(tokenizer)
        model = rules["model"]
        if model.get("type", "BPE") != "BPE" or not model.get("merges"):
            raise ValueError(f"The model's tokenizer is no BPE with merges, {_REMEDY}")
        self._words = {index: word for word, index in model["vocab"].items()}
        self._merges = [merge.split(" ") if isinstance(merge, str) else merge for merge in model["merges"]]
        self._is_sentencepiece = bool(model.get("byte_fallback"))
        if self._is_sentencepiece:
            _check_sentencepiece(rules)
        self._pre_tokenizer = "default" if self._is_sentencepiece else _pre_tokenizer(rules)
        self._normalizes = not self._is_sentencepiece and bool(_steps(rules.get("normalizer")))
        self._published = Tokenizer.from_str(json.dumps(rules))
        self._adds_space = self._is_sentencepiece and self._cut("a")[0].startswith(_SPACE)
        ends = [tokenizer.eos_token_id, generation.get("eos_token_id"), config.eos_token_id]
        self._ends = self._in_vocabulary([k for some in ends for k in (some if isinstance(some, list) else [some])])

    def differences(self) -> Iterator[str]:
        """A sentence on each thing that llama.cpp does otherwise than the tokenizer, whatever the file says."""
        added = self._tokenizer.added_tokens_decoder
        if lost := self._ends[len(_END_KEYS) :]:
            words = ", ".join(self._token(index, added, set())[0] for index in lost)
            yield f"A file holds {len(_END_KEYS)} end tokens, so give llama.cpp these as stop strings: {words}."
        if self._adds_space and not all(_SPACE in "".join(self._cut(f"{t.content}a")[1:]) for t in added.values()):
            yield "llama.cpp puts a space after each special token, as in a chat, and the model's tokenizer does not."
        if stripping := [token.content for token in added.values() if token.lstrip or token.rstrip]:
            yield f"llama.cpp keeps the spaces beside tokens such as {stripping[0]}, which the model's tokenizer drops."
        if self._normalizes:
            yield "llama.cpp does not normalise Unicode, so text with separate accent marks gets other tokens."

    def _cut(self, text: str) -> list[str]:
        return self._published.encode(text, add_special_tokens=False).tokens

    def describe(self, writer: gguf.GGUFWriter) -> None:
        added = self._tokenizer.added_tokens_decoder
        special = set(self._tokenizer.all_special_ids) | {index for index, token in added.items() if token.special}
        # The embedding may have more rows than the tokenizer has words.
        tokens = [self._token(index, added, special) for index in range(self._config.vocab_size)]
        writer.add_tokenizer_model("llama" if self._is_sentencepiece else "gpt2")
        writer.add_tokenizer_pre(self._pre_tokenizer)
        writer.add_token_list([word for word, _ in tokens])
        writer.add_token_types([kind for _, kind in tokens])
        if self._is_sentencepiece:
            # llama.cpp makes the best-scoring word first, so a word's score is from its first merge.
            ranks = {"".join(merge): rank for rank, merge in reversed(list(enumerate(self._merges)))}
            writer.add_token_scores([-float(ranks.get(word, len(self._merges))) for word, _ in tokens])
            writer.add_add_space_prefix(self._adds_space)
        else:
            writer.add_token_merges([" ".join(merge) for merge in self._merges])
        self._describe_special_tokens(writer)
        templates = self._tokenizer.chat_template
        if isinstance(templates, dict):
            writer.add_chat_template([{"name": name, "template": text} for name, text in templates.items()])
        elif templates:
            writer.add_chat_template(templates)

    def _token(self, index: int, added: dict[int, Any], special: set[int]) -> tuple[str, TokenType]:
        if index in added:
            word = added[index].content
            if self._is_sentencepiece and word == self._tokenizer.unk_token:
                return word, TokenType.UNKNOWN
            return word, TokenType.CONTROL if index in special else TokenType.USER_DEFINED
        if index not in self._words:
            return f"[PAD{index}]", TokenType.UNUSED
        word = self._words[index]
        return word, TokenType.BYTE if self._is_sentencepiece and _BYTE.fullmatch(word) else TokenType.NORMAL

    def _describe_special_tokens(self, writer: gguf.GGUFWriter) -> None:
        tokenizer = self._tokenizer
        for key, index in zip(_END_KEYS, self._ends, strict=False):
            writer.add_uint32(key, index)
        # Left without a first token, llama.cpp would take an ordinary word for it.
        starts = self._in_vocabulary([tokenizer.bos_token_id, self._config.bos_token_id, *self._ends])
        for add, indices in (
            (writer.add_bos_token_id, starts),
            (writer.add_unk_token_id, self._in_vocabulary([tokenizer.unk_token_id])),
            (writer.add_pad_token_id, self._in_vocabulary([tokenizer.pad_token_id])),
        ):
            if indices:
                add(indices[0])
        plain, marked = (tokenizer("a", add_special_tokens=special)["input_ids"] for special in (False, True))
        writer.add_add_bos_token(marked[0] != plain[0])
        writer.add_add_eos_token(marked[-1] != plain[-1])

    def _in_vocabulary(self, indices: list[int | None]) -> list[int]:
        return [k for k in dict.fromkeys(indices) if k is not None and 0 <= k < self._config.vocab_size]


def _published_rules(tokenizer: Any) -> dict[str, Any]:
    """The model's own tokenizer.json. transformers swaps some of its rules for those of the tokenizer's class."""
    with suppress(OSError):
        if path := cached_file(tokenizer.name_or_path, "tokenizer.json"):
            return json.loads(Path(path).read_bytes())
    if not hasattr(tokenizer, "backend_tokenizer"):
        raise ValueError(f"The model has no tokenizer.json, {_REMEDY}")
    return json.loads(tokenizer.backend_tokenizer.to_str())


def _steps(rule: dict[str, Any] | None) -> list[dict[str, Any]]:
    """A normaliser or pre-tokenizer as a flat list."""
    if not rule:
        return []
    if rule["type"] != "Sequence":
        return [rule]
    return [step for part in rule.get("normalizers") or rule.get("pretokenizers") or [] for step in _steps(part)]


def _check_sentencepiece(rules: dict[str, Any]) -> None:
    """Its rules may do nothing but mark spaces."""
    for step in _steps(rules.get("normalizer")) + _steps(rules.get("pre_tokenizer")):
        if _SPACE not in (step.get("prepend"), step.get("content"), step.get("replacement")):
            raise ValueError(f"The model's tokenizer has the rule {step['type']}, {_REMEDY}")


def _pre_tokenizer(rules: dict[str, Any]) -> str:
    for step in _steps(rules.get("normalizer")):
        # Qwen's. llama.cpp leaves it out, and nearly all text is in that form already.
        if step["type"] != "NFC":
            raise ValueError(f"The model's tokenizer has the rule {step['type']}, {_REMEDY}")
    steps = _steps(rules.get("pre_tokenizer"))
    splits = tuple(split for step in steps if (split := _split(step)))
    name = _PRE_TOKENIZERS.get((splits, bool(rules["model"].get("ignore_merges"))))
    if name is None or steps[-1]["type"] != "ByteLevel":
        raise ValueError(
            f"The model's pre-tokenizer is none of {', '.join(_PRE_TOKENIZERS.values())} or SentencePiece, {_REMEDY}"
        )
    return name


def _split(step: dict[str, Any]) -> str | None:
    """Where a step of a pre-tokenizer cuts text, if it does."""
    if step["type"] == "ByteLevel" and not step.get("add_prefix_space"):
        return _GPT2_WORDS if step.get("use_regex", True) else None
    if step["type"] == "Digits" and step.get("individual_digits"):
        return _DIGITS
    if step["type"] == "Split" and step["behavior"] == "Isolated" and "Regex" in step["pattern"]:
        return step["pattern"]["Regex"]
    return json.dumps(step)
