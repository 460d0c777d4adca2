NAME          WORKSHOP
ROWS
 N  COST
 L  WOOD
 L  LABOUR
 G  CONTRACT
COLUMNS
    TABLES    COST             -70.0   WOOD               4.0
    TABLES    LABOUR             2.0
    CHAIRS    COST             -50.0   WOOD               3.0
    CHAIRS    LABOUR             1.0   CONTRACT           1.0
RHS
    RHS       WOOD             240.0   LABOUR           100.0
    RHS       CONTRACT          10.0
ENDATA
