package intake

// A Queue holds what has been found and not yet committed. Its state is what it
// holds. The intake calls it under a lock.
type Queue[T any] interface {
	Stateful
	// Add copies findings.
	Add(found []T)
	// Take removes and returns all, or as much as makes a quick commit. The queue
	// is not full afterwards.
	Take(all bool) []T
	// Full makes the readers wait for a Take.
	Full() bool
	// Urgency says how soon there must be a Take.
	Urgency() Urgency
}

// An Urgency says how soon a [Queue] needs a commit.
type Urgency uint8

// The urgencies.
const (
	Empty   Urgency = iota
	CanWait         // it commits at a pace that leaves the store free half of the time
	Urgent          // it commits at once
)

// A list is the queue of an intake that has none. It keeps nothing back.
type list[T any] struct{ found []T }

func (l *list[T]) Add(found []T) { l.found = append(l.found, found...) }

func (l *list[T]) Take(bool) (found []T) {
	found, l.found = l.found, nil
	return found
}

func (l *list[T]) Full() bool { return len(l.found) > 0 }

func (l *list[T]) Urgency() Urgency {
	if l.Full() {
		return Urgent
	}
	return Empty
}

func (l *list[T]) MarshalBinary() ([]byte, error) { return nil, nil }

func (l *list[T]) UnmarshalBinary([]byte) error {
	l.found = nil
	return nil
}
