ptf ~
~a                       ~ ~b                       ~
