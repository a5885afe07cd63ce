# Follows the user's card, in Delphes's own interpreter, where each module is a namespace.
# That is a small part of Tcl 8.0: it has no lsearch, regexp or rename.
# card.py sets cs_invisible (PDG ids), cs_jets (the names of the branches of jets that are read)
# and cs_more (those of any further branches).

proc cs_has {items item} {
  foreach other $items { if {![string compare $other $item]} { return 1 } }
  return 0
}

# The modules that one reads from.
proc cs_inputs {name} {
  set found {}
  foreach variable [info vars ::${name}::*Array*] {
    foreach word [split [set $variable] " \t\n{}"] {
      if {[string match */* $word]} { lappend found [lindex [split $word /] 0] }
    }
  }
  return $found
}

# No module sees the invisible particles.
set cs_writer {}
set cs_path {}
foreach cs_name $ExecutionPath {
  if {[info exists ::${cs_name}::Branch]} { set cs_writer $cs_name; continue }
  lappend cs_path $cs_name
  foreach cs_variable [info vars ::${cs_name}::*Array*] {
    set cs_words {}
    foreach cs_word [set $cs_variable] {
      if {[string match Delphes/stableParticles $cs_word]} { set cs_word CsVisible/particles }
      lappend cs_words $cs_word
    }
    set $cs_variable $cs_words
  }
  if {[info exists ::${cs_name}::PileUpFile]} {
    set cs_variable ::${cs_name}::PileUpFile
    if {![string match /* [set $cs_variable]]} { set $cs_variable working-folder/[set $cs_variable] }
  }
}
if {![string length $cs_writer]} { error "the card's ExecutionPath has no TreeWriter with branches" }

# Only objects are written. If no jets have the wanted name, all stay, for the reader to list.
set cs_any 1
foreach {cs_array cs_name cs_class} [set ::${cs_writer}::Branch] {
  if {[cs_has $cs_jets $cs_name]} { set cs_any 0 }
}
set cs_branches {CsRecord/particles Particle GenParticle}
set cs_needed {}
foreach {cs_array cs_name cs_class} [set ::${cs_writer}::Branch] {
  set cs_read [expr {[string match Jet $cs_class] && ($cs_any || [cs_has $cs_jets $cs_name])}]
  set cs_read [expr {$cs_read || [cs_has $cs_more $cs_name]}]
  if {$cs_read || [cs_has {Electron Muon Photon MissingET} $cs_class]} {
    lappend cs_branches $cs_array $cs_name $cs_class
    lappend cs_needed [lindex [split $cs_array /] 0]
  }
}
set ::${cs_writer}::Branch $cs_branches

# Jets that nothing reads are not clustered. A tagger is needed if its jets are.
for {set cs_size 0} {$cs_size < [llength $cs_needed]} {} {
  set cs_size [llength $cs_needed]
  foreach cs_name $cs_path {
    set cs_read [cs_has $cs_needed $cs_name]
    if {[info exists ::${cs_name}::JetInputArray]} {
      set cs_source [lindex [split [set ::${cs_name}::JetInputArray] /] 0]
      set cs_read [expr {$cs_read || [cs_has $cs_needed $cs_source]}]
    }
    if {!$cs_read} { continue }
    foreach cs_source [cs_inputs $cs_name] {
      if {![cs_has $cs_needed $cs_source]} { lappend cs_needed $cs_source }
    }
  }
}
set ExecutionPath {CsVisible CsKnown CsRare CsRecord}
set cs_dropped {}
foreach cs_name $cs_path {
  set cs_idle [expr {[info exists ::${cs_name}::JetAlgorithm] && ![cs_has $cs_needed $cs_name]}]
  foreach cs_source [cs_inputs $cs_name] { if {[cs_has $cs_dropped $cs_source]} { set cs_idle 1 } }
  if {$cs_idle} { lappend cs_dropped $cs_name } else { lappend ExecutionPath $cs_name }
}
lappend ExecutionPath $cs_writer

module PdgCodeFilter CsVisible {
  set InputArray Delphes/stableParticles
  set OutputArray particles
  foreach code $::cs_invisible { add PdgCode $code [expr {-$code}] }
}

# Writing the whole record takes longer than all the rest. The first filter keeps the hard process,
# leptons, photons and the products of taus. The second keeps the beams and any new particle.
module StatusPidFilter CsKnown {
  set InputArray Delphes/allParticles
  set OutputArray particles
  set PTMin 0
}
module PdgCodeFilter CsRare {
  set InputArray Delphes/allParticles
  set OutputArray particles
  foreach code {21 22 211 111 1 2 3 4 5 11 13 113 213 221 223 331 333 130 310 311 321 313 323 2112} {
    add PdgCode $code [expr {-$code}]
  }
}
module Merger CsRecord {
  add InputArray CsKnown/particles CsRare/particles
  set OutputArray particles
}
