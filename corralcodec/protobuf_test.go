package corralcodec_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	opaque "google.golang.org/protobuf/cmd/protoc-gen-go/testdata/nameclash/test_name_clash_opaque3"
	pb "google.golang.org/protobuf/cmd/protoc-gen-go/testdata/proto2"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/dynamicpb"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/corralcache/corral/corralcodec"
	"github.com/corralcache/corral/internal/codec"
)

func message() *pb.FieldTestMessage {
	m := &pb.FieldTestMessage{RepeatedString: []string{"a"}, OneofField: &pb.FieldTestMessage_OneofInt32{OneofInt32: 7}}
	m.ProtoReflect().SetUnknown([]byte("\xf8\xff\x01\x01"))
	return m
}

func TestProtobufValues(t *testing.T) {
	s := newService(t, corralcodec.Protobuf())
	for _, got := range answers(s, "oneof", message()) {
		require.True(t, proto.Equal(message(), got), got)
		got.RepeatedString[0] = "changed"
		got.OneofField.(*pb.FieldTestMessage_OneofInt32).OneofInt32++
	}
	survives[*pb.FieldTestMessage](s, "nil", nil)
	assert.NotContains(t, answers(s, "empty", &durationpb.Duration{}), (*durationpb.Duration)(nil))
	answers(s, "duration", &durationpb.Duration{Seconds: 1, Nanos: 2})
	s.golden("duration", "protobuf", "08011002")
	s.golden("nil", "protobuf", "00")
	s.golden("empty", "protobuf", "")
	assert.Empty(t, s.logged())
	repairs[*durationpb.Duration](s, "cut", "\x08", nil)
}

func TestOneofNamesTheCodec(t *testing.T) {
	for name, s := range map[string]*service{"JSON": newService(t, nil), "compressed": newService(t, corralcodec.Compressed(nil))} {
		got, err := fetch(s, "k", message())
		require.NoError(t, err)
		assert.True(t, proto.Equal(message(), got))
		assert.Contains(t, s.logged(), "WithCodec(corralcodec.Protobuf())", name)
	}
}

func TestOpaqueMessageNamesTheCodec(t *testing.T) {
	m := opaque.M1_builder{Foo: &opaque.M0{}}.Build()
	_, err := fetch(newService(t, nil), "k", m)
	require.ErrorContains(t, err, "WithCodec(corralcodec.Protobuf())")
	for _, got := range answers(newService(t, corralcodec.Protobuf()), "k", m) {
		assert.True(t, got.HasFoo())
	}

	wrapped := struct{ M *opaque.M1 }{m}
	c := codecFor[struct{ M *opaque.M1 }](t, nil)
	e, err := c.Encode(wrapped)
	require.NoError(t, err)
	assert.Equal(t, []string{"M"}, codec.Audit(new(codec.Auditor), c, &wrapped, &e))
}

func refuses[T any](s *service) {
	s.t.Helper()
	_, err := fetch(s, "k", *new(T))
	assert.ErrorContains(s.t, err, "needs a pointer to a generated message")
}

func TestProtobufRefusesOtherTypes(t *testing.T) {
	s := newService(t, corralcodec.Protobuf())
	refuses[*product](s)
	refuses[[]*durationpb.Duration](s)
	refuses[proto.Message](s)
	refuses[*dynamicpb.Message](s)
	refuses[*struct {
		*durationpb.Duration
		Note string
	}](s)
}

func TestProtobufShapes(t *testing.T) {
	c := corralcodec.Protobuf()
	assert.Equal(t, "3fffffc7", fmt.Sprintf("%08x", shapeOf[*durationpb.Duration](t, c)))
	assert.NotEqual(t, shapeOf[*durationpb.Duration](t, c), shapeOf[*timestamppb.Timestamp](t, c))
	assert.NotEqual(t, shapeOf[*pb.FieldTestMessage](t, c), shapeOf[*pb.FieldTestMessage_Message](t, c))
}
