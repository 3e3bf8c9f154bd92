package wire

import (
	"context"
	"errors"
	"io"

	"connectrpc.com/connect/v2"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// MaxParts bounds the fields in a response, and in the plans that one check-in
// answers. A field of two bytes can take a hundred in memory.
const MaxParts = 200_000

// PlanParts counts the fields of an encoded plan and its recipe, and stops once past limit.
func PlanParts(plan []byte, limit int) int {
	return countParts(plan, new(planv1.Plan).ProtoReflect().Descriptor(), limit)
}

// boundedCodec refuses a message of more than MaxParts before decoding it.
type boundedCodec struct{ connect.Codec }

func (boundedCodec) UnmarshalRead(_ context.Context, src io.Reader, into any) error {
	encoded, err := io.ReadAll(src)
	if err != nil {
		return err
	}
	m, ok := into.(proto.Message)
	if !ok || countParts(encoded, m.ProtoReflect().Descriptor(), MaxParts) > MaxParts {
		return errors.New("the response has too many parts")
	}
	return proto.Unmarshal(encoded, m)
}

// countParts counts an encoded message's fields at every depth, and stops once
// past limit. It leaves malformed bytes for the decoder to refuse.
func countParts(encoded []byte, message protoreflect.MessageDescriptor, limit int) (parts int) {
	for len(encoded) > 0 && parts <= limit {
		number, kind, tag := protowire.ConsumeTag(encoded)
		if tag < 0 {
			break
		}
		size := protowire.ConsumeFieldValue(number, kind, encoded[tag:])
		if size < 0 {
			break
		}
		parts++
		if field := message.Fields().ByNumber(number); field != nil && kind == protowire.BytesType {
			inner := field.Message()
			if field.FullName() == "pawpaw.plan.v1.Plan.recipe" {
				inner = new(recipev1.Recipe).ProtoReflect().Descriptor()
			}
			if content, _ := protowire.ConsumeBytes(encoded[tag:]); inner != nil {
				parts += countParts(content, inner, limit-parts)
			}
		}
		encoded = encoded[tag+size:]
	}
	return parts
}
