#![cfg_attr(fuzzing, no_main)]

dtm_fuzz::target!(sql);
