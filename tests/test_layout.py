"""What import-linter cannot see."""

import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Of named tuples, and of torch.
OTHERS = {"_replace", "_asdict", "_C", "_version", "_current_level", "_set_fwd_grad_enabled"}
OTHERS |= {"_functorch", "_DisableFuncTorch", "_buffers", "_is_zerotensor"}
OTHERS |= {"_are_functorch_transforms_active", "_autograd", "_top_saved_tensors_default_hooks"}


def test_no_folder_uses_anothers_underscored_members():
    folders = defaultdict(list)
    for path in (path for top in ("torchct", "experiments") for path in (ROOT / top).rglob("*.py")):
        folders[path.parent.relative_to(ROOT).parts[:2]].append(path)  # A subfolder is part of it.
    for folder, paths in folders.items():
        nodes = [n for path in paths for n in ast.walk(ast.parse(path.read_text()))]
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {
            node.id
            for node in nodes
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        used = {node.attr for node in attributes}
        used |= {a.name for node in nodes if isinstance(node, ast.ImportFrom) for a in node.names}
        private = {name for name in used if name.startswith("_") and not name.endswith("__")}
        assert private <= own | OTHERS, folder
