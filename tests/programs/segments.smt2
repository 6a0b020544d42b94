; A cell followed by a list is a list. The names, the order and the link field are all unusual.
(set-logic QF_SHLS)
(set-info :status sat) ; wrong on purpose: the answer must not come from here
(declare-sort Place 0)
(declare-datatypes ((Box 0)) (((box (weight Int) (onward Place)))))
(declare-heap (Place Box))
(define-fun-rec chain ((stop Place) (start Place)) Bool
  (or (exists ((w Int) (via Place))
        (and (sep (chain stop via) (pto start (box w via))) (not (= stop start))))
      (and (_ emp Place Box) (= start stop))))
(declare-const a Place)
(declare-const b Place)
(assert (sep (pto a (box 3 b)) (chain (as nil Place) b)))
(check-sat)
(assert (not (chain (as nil Place) a)))
(check-sat)
