class AutoDiverse: pass
