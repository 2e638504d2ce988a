package linear

// maxMarks bounds the memory of one search to 64 MiB.
const maxMarks = 1 << 29

// marks are the choices that a search has come to, each with its position. To come
// to one again is to fail, since the first visit has failed or is still under way.
type marks struct {
	bits      []uint64
	positions int

	varying []int // those that hold only for what is captured now
	inside  []int // those set within look-arounds that are under way
	depth   int   // of look-arounds
}

// reset clears the marks. It is false if there would be too many.
func (m *marks) reset(steps, positions int) bool {
	if positions > maxMarks/steps {
		return false
	}
	*m = marks{bits: make([]uint64, steps*positions/64+1), positions: positions}
	return true
}

// add is false if the mark was there.
func (m *marks) add(split *inst, pos int) bool {
	i := split.id*m.positions + pos
	word, bit := &m.bits[i/64], uint64(1)<<(i%64)
	if *word&bit != 0 {
		return false
	}
	*word |= bit
	if split.varies {
		m.varying = append(m.varying, i)
	}
	if m.depth > 0 {
		m.inside = append(m.inside, i)
	}
	return true
}

func (m *marks) clear(list []int) {
	for _, i := range list {
		m.bits[i/64] &^= 1 << (i % 64)
	}
}

func (m *marks) forgetVarying() {
	m.clear(m.varying)
	m.varying = m.varying[:0]
}

// enter begins a look-around, and returns what leave needs.
func (m *marks) enter() int {
	m.depth++
	return len(m.inside)
}

// leave ends a look-around. If it has matched, its marks do not stand for failures.
func (m *marks) leave(entered int, matched bool) {
	if m.depth--; matched {
		m.clear(m.inside[entered:])
	}
	m.inside = m.inside[:entered]
}
