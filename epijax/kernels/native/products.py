"""Products of matrices that are too large to write out."""

from collections.abc import Sequence

from epijax.kernels.native.vectors import DOUBLE, Function, Vector


def matrix_product(code: Function, entries: Sequence[Vector], rows: int, inner: int, columns: int) -> list[Vector]:
    """`entries` are the rows of the left matrix and then the columns of the right. The product comes by rows."""
    factors, product = code.array(len(entries)), code.array(rows * columns)
    for index, entry in enumerate(entries):
        code.store(entry, factors, index)
    name = f"@product.{rows}.{inner}.{columns}"
    code.needs.add(_definition(name, code.lanes, rows, inner, columns))
    code.lines.append(f"call void {name}(ptr {factors}, ptr {product})")
    return [code.load(product, index) for index in range(rows * columns)]


def _definition(name: str, lanes: int, rows: int, inner: int, columns: int) -> str:
    """A loop over the entries of the product, with the sum for one entry written out."""
    entry = Function(lanes)
    total = entry.load("%row", 0) * entry.load("%column", 0)
    for index in range(1, inner):
        term = entry.load("%row", index).combined("mul", entry.load("%column", index), "contract")
        total = total.combined("add", term, "contract")
    entry.store(total, "%target", 0)
    vector, body = entry.type_of(DOUBLE), "\n".join(entry.lines)
    return f"""
define internal void {name}(ptr %factors, ptr %product) #0 {{
entry:
  %right = getelementptr [{inner} x {vector}], ptr %factors, i64 {rows}
  br label %one
one:
  %index = phi i64 [0, %entry], [%following, %one]
  %i = udiv i64 %index, {columns}
  %j = urem i64 %index, {columns}
  %row = getelementptr [{inner} x {vector}], ptr %factors, i64 %i
  %column = getelementptr [{inner} x {vector}], ptr %right, i64 %j
  %target = getelementptr {vector}, ptr %product, i64 %index
{body}
  %following = add i64 %index, 1
  %more = icmp ult i64 %following, {rows * columns}
  br i1 %more, label %one, label %end
end:
  ret void
}}"""
