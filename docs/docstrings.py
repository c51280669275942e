"""Shows the example that ends a docstring as code. Markdown would take >>> for a quotation."""

import textwrap

import griffe


class Examples(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text, prompt, example = obj.docstring.value.partition("\n\n>>> ")
            if prompt:
                example = textwrap.indent(f">>> {example}", "    ")
                obj.docstring.value = f"{text}\n\nExamples:\n{example}"
