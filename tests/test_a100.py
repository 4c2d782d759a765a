"""The benchmarks' count of launches and host waits, on a program small enough to count by eye."""

from benchmarks.a100 import Cost, Program

TEXT = """
%cheap (p: f32[]) -> f32[] {
  ROOT %a = f32[] copy(%p)
}
%dear (p: f32[]) -> f32[] {
  %a = f32[] copy(%p)
  ROOT %b = (f32[4]{0}, s8[9]{0}) custom-call(%a), custom_call_target="product"
}
%test (p: f32[]) -> pred[] {
  ROOT %a = pred[] fusion(%p), kind=kLoop, calls=%dear
}
%step (p: f32[]) -> f32[] {
  %free = f32[] get-tuple-element(%p), index=0
  %a = f32[] conditional(%i, %p, %p), branch_computations={%dear, %cheap}
  ROOT %b = f32[] while(%a), condition=%test, body=%dear, config={"known_trip_count":{"n":"5"}}
}
ENTRY %main (p: f32[]) -> f32[] {
  ROOT %a = f32[] while(%p), condition=%test, body=%step
}
"""


def test_an_iteration_counts_its_test_its_cheapest_branch_and_every_turn_of_a_known_loop():
    program = Program(TEXT)
    (loop,) = program.open_loops(program.entry)
    assert list(program.open_loops("%step")) == []
    assert program.of_iteration(loop) == Cost(launches=1 + 1 + 5 * 2, waits=2)
