package group

import (
	"strings"
	"testing"

	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

func TestANewcomerIsReadyOnlyOnceTheOthersKnowOfIt(t *testing.T) {
	says := func(id, members string) *enclavev1.IntroduceResponse {
		return &enclavev1.IntroduceResponse{Id: id, Members: strings.Split(members, "")}
	}
	me, leader := says("a", "abc"), says("b", "abc")
	for _, c := range []struct {
		third *enclavev1.IntroduceResponse
		want  bool
	}{{says("c", "abc"), true}, {says("c", "bc"), false}, {says("c", ""), true}, {says("d", "def"), true}, {nil, true}} {
		if got := (view{me, leader, c.third}).seats(me); got != c.want {
			t.Errorf("beside %v, got %v", c.third, got)
		}
	}
	if outside := says("a", ""); (view{outside, leader, nil}).seats(outside) {
		t.Error("a keeper with no state is ready")
	}
}
