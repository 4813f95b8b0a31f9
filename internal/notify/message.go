package notify

import "encoding/binary"

// Change is one thing to announce.
type Change struct {
	Key    string
	Kind   Kind
	Holder uint32 // if not 0, the change has ended a lease of this holder, whose waiters are told
}

// Kind says who else needs to hear of a Change. Waiters of earlier releases hear what local tiers do, but for Refreshed.
type Kind uint8

// The kinds of change.
const (
	Written   Kind = iota // local tiers: a Set, a Delete or the end of an awaited lease
	Refreshed             // local tiers: any other write that replaces a value
	Prefix                // local tiers, and Key is the prefix of any number of keys
	Revoked               // nobody: the write has an announcement of its own
)

// A message is the sender's ID, in 8 bytes, and then keys, each after its length
// as a uvarint. An empty key says that the next is a prefix. An instance that
// does not know this takes both for keys, which does no harm.

func newMessage(sender uint64) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 0, 64), sender)
}

func appendChange(message []byte, c Change) []byte {
	if c.Kind == Prefix {
		message = append(message, 0)
	}
	return append(binary.AppendUvarint(message, uint64(len(c.Key))), c.Key...)
}

// passOn reports the changes in a message from another instance.
func (n *Notifier) passOn(message string) {
	rest := []byte(message)
	if len(rest) < 8 || binary.BigEndian.Uint64(rest) == n.id {
		return
	}
	rest = rest[8:]
	for isPrefix := false; ; {
		length, size := binary.Uvarint(rest)
		if size <= 0 || length > uint64(len(rest)-size) {
			return
		}
		key := string(rest[size:][:length])
		rest = rest[size:][length:]
		switch {
		case isPrefix:
			n.cfg.Events.PrefixChanged(key)
		case key != "":
			n.cfg.Events.Changed(key)
		}
		isPrefix = !isPrefix && key == ""
	}
}
